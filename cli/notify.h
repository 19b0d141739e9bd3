/* Tells systemd how a service is doing, as sd_notify(3) does. Elsewhere it does nothing. */
#pragma once

void notify_systemd(const char *message);
