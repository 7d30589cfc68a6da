"""From the derivatives wanted of a tape to tasks, and from their estimates back."""
