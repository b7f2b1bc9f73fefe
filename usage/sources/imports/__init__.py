"""An import as a whole: finding its files, checking them all, then storing them as a job or previewing them."""
