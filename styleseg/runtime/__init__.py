"""What any command needs: threads, memory, working ahead and lists of arguments."""
