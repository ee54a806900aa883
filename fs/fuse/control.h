/* Commands to a mounted store. Each is one ioctl on a file or directory of the mount, whose buffer
 * carries a request in and a reply out. Long work is many short calls, so the caller can show
 * progress, and stops it by going away. The codecs are pure functions. */
#pragma once

#include <sys/ioctl.h>

#include "base/codec.h"

enum { CONTROL_VERSION = 1, CONTROL_TEXT_MAX = 4096, CONTROL_BYTES = CONTROL_TEXT_MAX + 128 };

struct control_message {
    uint8_t bytes[CONTROL_BYTES];
};

#define CONTROL_IOCTL _IOWR(0xd5, 0x53, struct control_message)

enum control_command {
    CONTROL_STORE_PATH,
    CONTROL_GC,
    CONTROL_SCRUB,  /* the text is lines about damage, cut anywhere */
    CONTROL_DEFRAG, /* of the file that the ioctl is made on */
    CONTROL_TRAITS, /* `done` is daemon_traits(); `total` is memory=, and `cursor` io_limit= */
    CONTROL_COMMANDS,
};

struct control_request {
    enum control_command command;
    uint64_t cursor; /* 0 to start, and then that of the last reply */
};

struct control_reply {
    bool finished;
    uint64_t cursor;
    uint64_t done, total;
    uint64_t freed_bytes, copied_bytes; /* so far for GC; by this call for defrag */
    struct slice text;                  /* at most CONTROL_TEXT_MAX bytes */
};

void control_encode_request(const struct control_request *request, struct control_message *out);
void control_encode_reply(const struct control_reply *reply, struct control_message *out);

/* Both return -EPROTONOSUPPORT for another version or an unknown command, and -EBADMSG for other
 * bad bytes. A reply's text points into `bytes`. */
int control_decode_request(struct slice bytes, struct control_request *request_out);
int control_decode_reply(struct slice bytes, struct control_reply *reply_out);
