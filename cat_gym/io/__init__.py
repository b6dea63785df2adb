"""Files in and out: tables, answer files and atomic storage. Nothing here knows of banks."""
