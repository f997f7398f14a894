"""Take participants out of every stored file, when they withdraw their consent."""
