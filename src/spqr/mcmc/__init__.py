"""Sampling the posterior: Hamiltonian moves of the weights, and Gibbs draws of their scales."""
