"""What a state emits in one frame."""
