"""Setting a site up and finding what is wrong with it: the parts of `init`, `doctor` and an upgrade."""
