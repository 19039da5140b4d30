"""The algorithms on row chunks: recRHQR, TSQR, block RHQR, projection, and products."""
