"""What the page needs in order to show and play any moment of a recording at once."""
