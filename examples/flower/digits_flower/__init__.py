"""A Flower app with veilsum's mod on the nodes and its helper on the server."""
