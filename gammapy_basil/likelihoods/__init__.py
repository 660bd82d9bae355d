"""The events' densities under signal and under background, and draws from them."""
