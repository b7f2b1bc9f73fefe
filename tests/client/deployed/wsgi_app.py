from metered import work


def application(environ, start_response):
    work(environ["QUERY_STRING"])
    start_response("200 OK", [])
    return [b"done"]
