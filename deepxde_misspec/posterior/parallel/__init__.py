"""Members and chains as tasks: on threads, in other processes, and resumable."""
