"""The formats that hold an array, and what their readers and writers share."""
