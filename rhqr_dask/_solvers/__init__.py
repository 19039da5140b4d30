"""The public solvers and their result types."""
