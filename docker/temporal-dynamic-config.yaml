# The server will not start without this file. It changes no setting.
{}
