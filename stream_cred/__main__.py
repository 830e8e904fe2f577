from stream_cred.cli import main

main()
