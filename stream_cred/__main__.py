from stream_cred.cli import run

run()
