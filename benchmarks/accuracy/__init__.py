"""Are fluxes, errors and limits right?"""
