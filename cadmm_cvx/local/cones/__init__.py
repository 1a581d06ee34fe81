"""Each kink, bound and cone, as Newton steps see it."""
