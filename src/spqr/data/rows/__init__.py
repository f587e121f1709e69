"""What rows are worth, which of them are independent, and those that memory cannot hold."""
