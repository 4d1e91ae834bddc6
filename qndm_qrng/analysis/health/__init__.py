"""The health tests: whether the order of the rounds fits what a trust model assumes."""
