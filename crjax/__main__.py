from crjax.edges.cli import main

main()
