from usage import moved

moved.install()
