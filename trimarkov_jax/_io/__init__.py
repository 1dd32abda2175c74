"""What touches the world outside: files, pictures, the terminal and optional packages."""
