"""From the containers and files that hold users' data to arrays, and back."""
