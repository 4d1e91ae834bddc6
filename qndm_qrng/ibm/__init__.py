"""IBM's service: the account, what a run costs, and jobs that are never paid for twice."""
