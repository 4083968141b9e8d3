"""What runs on the host: chunks, threads, devices, processes and progress."""
