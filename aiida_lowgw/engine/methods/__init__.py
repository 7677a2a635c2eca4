"""What builds on the screening and the self-energy. Each folder is a stage."""
