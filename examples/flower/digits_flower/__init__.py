"""A Flower app whose only trace of veilsum is one client mod."""
