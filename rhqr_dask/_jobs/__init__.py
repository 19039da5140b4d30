"""What all solvers share: jobs, their routes and memory, results, and reads that run at once."""
