package interop;

import io.grpc.*;
import io.grpc.MethodDescriptor.MethodType;
import java.util.ArrayList;
import java.util.concurrent.CountDownLatch;
import java.util.concurrent.TimeUnit;

/** Calls each method of Orders at the port that is its argument, and prints the answers and the status of each. */
public class Caller {
  public static void main(String[] args) throws Exception {
    ManagedChannel channel = Grpc.newChannelBuilder("127.0.0.1:" + args[0], InsecureChannelCredentials.create()).build();
    call(channel, Orders.method("Get", MethodType.UNARY), "?");
    call(channel, Orders.method("List", MethodType.SERVER_STREAMING), "xy");
    call(channel, Orders.method("Join", MethodType.CLIENT_STREAMING), "x", "y");
    call(channel, Orders.method("Chat", MethodType.BIDI_STREAMING), "x", "y");
    call(channel, Orders.method("Get", MethodType.UNARY), "fail a");
    call(channel, Orders.method("Get", MethodType.UNARY), "deadline");
    call(channel, Orders.method("Get", MethodType.UNARY).toBuilder().setFullMethodName("no.Route/Lost").build(), "?");
    channel.shutdownNow();
  }

  static void call(Channel channel, MethodDescriptor<String, String> method, String... texts) throws Exception {
    var answers = new ArrayList<String>();
    var ended = new CountDownLatch(1);
    var call = channel.newCall(method, CallOptions.DEFAULT.withDeadlineAfter(1, TimeUnit.MINUTES));
    call.start(new ClientCall.Listener<>() {
      public void onMessage(String text) { answers.add(text); }
      public void onClose(Status status, Metadata trailers) {
        System.out.println(method.getBareMethodName() + " " + answers + " " + status.getCode());
        ended.countDown();
      }
    }, new Metadata());
    call.request(10);
    for (String text : texts) call.sendMessage(text);
    call.halfClose();
    ended.await();
  }
}
