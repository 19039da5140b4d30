"""QR, the SVD and least squares: each public call with its Job and its result."""
