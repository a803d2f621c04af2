"""What `covey merge` leaves: its folder, its report and its picture. docs/merge.md defines them."""
