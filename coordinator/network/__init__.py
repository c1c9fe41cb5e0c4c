"""Admits workers that connect over the network, and sends them rounds of requests."""
