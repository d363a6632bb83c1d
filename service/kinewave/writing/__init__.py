"""Files and folders that appear whole or not at all, and errors that say why not."""
