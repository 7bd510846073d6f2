"""The searches for the best layout. `driver` combines those that keep weights resident."""
