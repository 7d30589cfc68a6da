"""What ``compare`` needs: the rivals, their errors and ours, and the report."""
