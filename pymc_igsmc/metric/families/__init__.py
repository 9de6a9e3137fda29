"""Each family of distributions in one place: its formulas, and its row of `family.Family`.

Arguments follow PyTensor's ops, which take a scale where PyMC's classes take a rate.
"""
