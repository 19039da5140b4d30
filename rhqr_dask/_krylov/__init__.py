"""GMRES and the Arnoldi process."""
