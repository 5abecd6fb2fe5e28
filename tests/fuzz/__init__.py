"""Random models from every atom that CVXPY has, fitted here and by plain CVXPY."""
