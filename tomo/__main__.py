from tomo.cli.app import main

main()
