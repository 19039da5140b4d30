"""The algorithms on row chunks: recRHQR, TSQR, block RHQR, projection, leading singular vectors, and products."""
