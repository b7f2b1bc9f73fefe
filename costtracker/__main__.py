from costtracker.cli import main

main()
