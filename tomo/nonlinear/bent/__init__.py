"""First arrivals along bent rays: the ground, the wave fronts, and the rays back from them."""
