"""Sets in conic form: from cvxpy, through Clarabel, to points that are checked and certified."""
