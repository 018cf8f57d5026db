"""A media proxy that repairs calls in their path: ports, calls and the loop around `Repairer`."""
