"""What can measurements determine? Local observability of states and parameters."""
