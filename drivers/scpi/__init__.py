"""What supplies and loads share: the link, the read-back of settings, and starting, stopping and polling."""
