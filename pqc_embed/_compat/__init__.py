"""All that leans on another library's faults or private parts."""
