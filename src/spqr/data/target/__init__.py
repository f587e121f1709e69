"""What is known of each row's target, and the map between it and the network's scale."""
