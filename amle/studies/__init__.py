"""Simulation, and studies made of many fits."""
