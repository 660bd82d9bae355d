"""Reading simulated gammas from DL2 files."""
