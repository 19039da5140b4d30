"""Reading a row-chunked matrix in task graphs: reductions, maps, and the checks between reads."""
