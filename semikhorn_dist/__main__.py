from semikhorn_dist.cli import main

main()
