"""Row-chunked matrices: taking input, reading it again, tree reductions, and the three methods."""
