"""Which features move which quantiles: accumulated local effects and importance."""
