"""One a file, and apart from their activities, as Temporal advises: each run's sandbox loads its file anew."""
