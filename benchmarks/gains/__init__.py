"""What BASiL gains over cuts, and over a 3D analysis."""
