package fs

import (
	"encoding/binary"
	"errors"
	"reflect"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"
)

// deviceWriter writes one message to the kernel. It is safe after the connection has closed.
type deviceWriter = func([][]byte) (int, syscall.Errno)

// writerOf reaches for what go-fuse sends its notifications with. It offers no
// way to answer a request but to return from the handler, and running every
// handler on a second goroutine, in case it should hang, would slow them all.
func writerOf(server *fuse.Server) (deviceWriter, error) {
	field := reflect.ValueOf(server).Elem().FieldByName("writev")
	if !field.IsValid() || field.Type() != reflect.TypeFor[deviceWriter]() {
		return nil, errors.New("this version of go-fuse cannot answer a request early; build with the one that go.mod names")
	}
	return *(*deviceWriter)(field.Addr().UnsafePointer()), nil
}

// sendAnswer ignores failure, which means that the kernel no longer waits.
func sendAnswer(write deviceWriter, unique uint64, a answer) {
	header := fuse.OutHeader{Unique: unique, Status: -int32(a.status)}
	header.Length = uint32(binary.Size(header) + len(a.body))
	_, _ = write([][]byte{append(encode(header), a.body...)})
}

// encode lays out one of the protocol's structures, all of which have a fixed size.
func encode(message any) []byte {
	data, _ := binary.Append(nil, binary.NativeEndian, message)
	return data
}
